from jaxmmi.recipe.runs.stages import open_run  # noqa: F401
