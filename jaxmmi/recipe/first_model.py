from jaxmmi.recipe.job import open_first_model  # noqa: F401
