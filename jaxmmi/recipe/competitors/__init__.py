"""What discriminative training sets against the spoken words."""
