"""What the real compilers emit for a GPU. No GPU is needed, and no speed is measured."""
