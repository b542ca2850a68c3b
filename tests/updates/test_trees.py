import numpy as np

from jaxmmi.models.hmms import tie
from jaxmmi.speech.training.ml.trees import by_context, find_questions, grow_trees

FLOOR = np.full(2, 0.01)
HIGH = [1, 3, 5]


def frames_with_planted_structure():
    """Phones 1, 3 and 5 sound alike, and colour the first state of a phone 2 after them."""
    random = np.random.default_rng(0)
    context = random.integers([6, 6, 6, 4, 3], size=(40_000, 5))
    context = context[(context[:, 0] != 5) | (context[:, 1] != 2)]  # 5-2 is never seen
    left, phone, _, position, state = context.T
    frames = random.normal(size=(len(context), 2))
    frames[:, 0] += 6 * np.isin(phone, HIGH)
    frames[:, 1] += 3 * ((phone == 2) & (state == 0) & np.isin(left, HIGH))
    frames[:, 1] += 2 * ((phone == 4) & (state == 2) & (position >= 2))
    return by_context(context, np.hstack([np.ones((len(frames), 1)), frames, frames**2]))


def test_questions_are_found_from_the_data():
    questions = find_questions(frames_with_planted_structure(), 6, FLOOR)
    assert HIGH in [np.flatnonzero(members).tolist() for members in questions]


def test_trees_find_the_contexts_that_matter():
    data = frames_with_planted_structure()
    table, sums = grow_trees(data, phones=6, states=20, floor=FLOOR, least_frames=50)
    assert sums[:, 0].sum() == data.sums[:, 0].sum() and len(sums) == 20
    after = table[:, 2, 0, 0, 0]
    assert after[1] == after[3] != after[0] == after[2] == after[4] and after[5] in after[:5]
    at = table[0, 4, 0, :, 2]
    assert at[0] == at[1] != at[2] == at[3]
    tying = tie(table)
    assert np.array_equal(tying.hmms.states[tying.table], table) and len(tying.hmms.phone) == 9


def test_no_state_gets_too_few_frames():
    _, sums = grow_trees(frames_with_planted_structure(), 6, 10_000, FLOOR, least_frames=400)
    assert len(sums) > 40 and sums[:, 0].min() >= 400


def test_rounding_changes_neither_the_tied_states_nor_their_numbers():
    """With few contexts many questions tie. Phone 4 repeats phone 3, and 6 and 7 are never seen."""
    context, sums = frames_with_planted_structure()
    few = (np.random.default_rng(0).random(len(context)) < 0.05) & (context[:, 1] != 4)
    twin = few & (context[:, 1] == 3)
    context = np.vstack([context[few], context[twin] + [0, 1, 0, 0, 0]])
    sums = np.vstack([sums[few], sums[twin]])
    for states in (41, 42, 60):
        expected, _ = grow_trees(by_context(context, sums), 8, states, FLOOR, least_frames=20)
        for seed in range(3):
            rounded = sums * (1 + 1e-15 * np.random.default_rng(seed).normal(size=sums.shape))
            table, _ = grow_trees(by_context(context, rounded), 8, states, FLOOR, least_frames=20)
            assert np.array_equal(table, expected)
        by_phone_and_state = expected.transpose(1, 4, 0, 2, 3).ravel().tolist()
        assert list(dict.fromkeys(by_phone_and_state)) == list(range(states))
