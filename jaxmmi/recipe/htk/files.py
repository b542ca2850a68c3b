from jaxmmi.recipe.htk.start import with_htk_files  # noqa: F401
