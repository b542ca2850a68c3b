from jaxmmi.recipe.htk.start import read_origin, tying_digest  # noqa: F401
