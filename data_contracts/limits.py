"""The sizes past which a file is refused. docs/files.md states them."""

STUDY_BYTES = 5 * 2**20
STUDY_DEPTH = 20
STUDY_VALUES = 500_000  # with every alias written out

FILE_BYTES = 32 * 2**30  # also once decompressed
# Real tables shrink 5 to 100 times. What shrinks more than this is refused once it passes BOMB_BYTES.
COMPRESSION = 500
BOMB_BYTES = 256 * 2**20
WORKBOOK_BYTES = 2 * 2**30  # decompressed: a sheet is read whole
SHEET_CELLS = 100_000_000
COLUMNS = 50_000
LINE_BYTES = 4 * 2**20
CELLS = 1_000_000_000  # rows times the columns that the study needs
LINES_ABOVE_HEADER = 100
