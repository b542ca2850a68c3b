"""Using a trained model: to recognise, to align, and to be judged."""
