"""Arguments in, calls made, text or JSON out."""
