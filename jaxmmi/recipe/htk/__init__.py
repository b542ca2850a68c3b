"""Working with an HTK system: starting from one, exporting one, and HMMIRest's step."""
