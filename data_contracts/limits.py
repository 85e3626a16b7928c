"""The sizes past which a file is refused. docs/files.md states them."""

STUDY_BYTES = 5 * 2**20
STUDY_DEPTH = 20
STUDY_VALUES = 500_000  # with every alias written out

FILE_BYTES = 16 * 2**30  # also once decompressed
# Tables shrink 5 to 100 times. A file that shrank more than this may grow to BOMB_BYTES only.
COMPRESSION = 400
BOMB_BYTES = 64 * 2**20
WHOLE_BYTES = 2 * 2**30  # of what is read whole: a workbook, or a column of text in Parquet
SHEET_CELLS = 100_000_000
SPARSE_CELLS = 8_000_000  # of a sheet that spans over SPARSENESS times its filled cells
SPARSENESS = 20
COLUMNS = 20_000
ROWS = 50_000_000
CELLS = 500_000_000  # rows times the columns that the study needs
LINE_CHARACTERS = 4 * 2**20
NOTE_ROWS = 100  # above the header, and below the table
FIRST_ROWS = 5  # that a message names
