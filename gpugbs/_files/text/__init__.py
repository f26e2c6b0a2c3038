"""These modules read numbers from text. They read what is certain, and refuse the rest."""
