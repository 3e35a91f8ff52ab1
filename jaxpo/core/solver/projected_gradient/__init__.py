"""The spectral projected gradient method, for first guesses and for matches."""
