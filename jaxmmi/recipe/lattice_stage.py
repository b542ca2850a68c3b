from jaxmmi.recipe.start import (  # noqa: F401
    Start,
    lattice_stage,
    training_start,
    with_lattices_if_needed,
)
