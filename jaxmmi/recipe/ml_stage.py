from jaxmmi.recipe.start import ml_stage  # noqa: F401
