"""Everything that opens the files of earlier releases."""
