"""What the other packages' scripts share: the wide panel's columns, and the file of coefficients."""

import csv
import re
import sys

NUMBERS = [f"x{j}" for j in range(10)]
CATEGORIES = [f"c{j}" for j in range(30)]


def read_frame(path, columns):
    """A pandas frame by the fastest ordinary route, with text as categories in sorted order."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    categories = [name for name in CATEGORIES if name in columns]
    if path.endswith(".csv"):
        types = dict.fromkeys(categories, pa.dictionary(pa.int32(), pa.string()))
        options = pyarrow.csv.ConvertOptions(include_columns=columns, column_types=types)
        frame = pyarrow.csv.read_csv(path, convert_options=options).to_pandas()
    else:
        frame = pyarrow.parquet.read_table(path, columns=columns, read_dictionary=categories).to_pandas()
    pa.default_memory_pool().release_unused()
    for name in categories:
        frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def write_coefficients(terms, estimates, errors):
    names = [re.sub(r"^(Intercept|const)$", "(Intercept)", term).replace("[T.", "[") for term in terms]
    with open(sys.argv[2], "w", newline="") as file:
        csv.writer(file).writerows([("term", "estimate", "std_error"), *zip(names, estimates, errors, strict=True)])
