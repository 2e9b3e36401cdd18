"""Methods compared on responses planted in a recording."""
