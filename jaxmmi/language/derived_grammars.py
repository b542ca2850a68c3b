from jaxmmi.language.grammar import all_but, word_loop  # noqa: F401
