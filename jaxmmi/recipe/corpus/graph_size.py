from jaxmmi.recipe.parts import too_large  # noqa: F401
