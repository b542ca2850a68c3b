"""Maximum-likelihood training, from a flat start to tied triphones."""
