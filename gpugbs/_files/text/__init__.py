"""These modules read numbers from text. They read what is certain, and refuse the rest.

`forms.py` is the entry. It recognises a file's form, and hands it to the reader of that form.
"""
