"""The main entry points, which put the physiology and response models together."""
