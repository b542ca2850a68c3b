"""k2's lattice-free MMI loss and its gradient, as a program: PROBLEM.npz RESULT.npz BEAM.

It runs under a Python that has k2, which may be 3.9 and lack jaxmmi.
"""

import sys
from pathlib import Path

import k2
import numpy as np
import torch

from experiments.speed.loss_problem import Arrays, Loss, Problem, write_timed


def _acceptor(graph: Arrays) -> k2.Fsa:
    """k2 has one final state, reached by arcs labelled -1, and keeps a weight's bits as an int."""
    source, target, label, weight, final = graph
    ends = np.flatnonzero(final > -np.inf)
    columns = (
        np.append(source, ends),
        np.append(target, np.full_like(ends, len(final))),
        np.append(label, np.full_like(ends, -1)),
        np.append(weight, final[ends]).astype(np.float32).view(np.int32),
    )
    arcs = np.stack(columns, axis=1).astype(np.int32)
    return k2.arc_sort(k2.Fsa(torch.from_numpy(arcs[np.argsort(arcs[:, 0], kind="stable")])))


def k2_loss(problem: Problem, beam: float) -> Loss:
    """Compute the loss by `intersect_dense`, as icefall does. On a CPU pruning is slower."""
    batch, frames = problem.paths.shape
    numerators = k2.create_fsa_vec([_acceptor(graph) for graph in problem.numerators])
    denominators = k2.create_fsa_vec([_acceptor(problem.denominator)] * batch)
    segments = torch.tensor([[number, 0, frames] for number in range(batch)], dtype=torch.int32)

    def loss() -> tuple[np.ndarray, np.ndarray]:
        scores = torch.from_numpy(problem.scores).requires_grad_()
        dense = k2.DenseFsaVec(scores, segments)
        numerator, denominator = (
            k2.intersect_dense(graphs, dense, output_beam=beam).get_tot_scores(
                log_semiring=True, use_double_scores=True
            )
            for graphs in (numerators, denominators)
        )
        losses = denominator - numerator
        (gradient,) = torch.autograd.grad(losses.sum(), scores)
        return losses.detach().numpy(), gradient.numpy()

    return loss


if __name__ == "__main__":
    torch.set_num_threads(1)
    write_timed(k2_loss(Problem.read(Path(sys.argv[1])), float(sys.argv[3])), Path(sys.argv[2]))
