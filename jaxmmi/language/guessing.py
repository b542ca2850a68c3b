from jaxmmi.language.new_words import Guesser  # noqa: F401
