from jaxmmi.language.ngram import merge_words  # noqa: F401
