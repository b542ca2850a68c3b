"""The objective, its statistics summed over batches and devices, and the step that updates."""
