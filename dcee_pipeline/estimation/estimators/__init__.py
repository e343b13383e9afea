"""One file for each kind of analysis, with its equations on top and its sentences below."""
