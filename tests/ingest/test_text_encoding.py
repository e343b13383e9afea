import pytest

from dcee_pipeline import DataError
from dcee_pipeline.text_encoding import unmarked_encoding


def in_blocks(content, size):
    return [content[start : start + size] for start in range(0, len(content), size)]


@pytest.mark.parametrize("size", range(1, 13))
@pytest.mark.parametrize("name", ["Zoë", "O’Neil"])
def test_where_blocks_end_has_no_say_in_the_encoding(name, size):
    for encoding in ("utf-8", "cp1252"):
        assert unmarked_encoding(in_blocks(f"id\n{name}\nRenée\n".encode(encoding), size), "ids.csv") == encoding
    mixed = f"id\n{name}\n".encode() + "Renée\n".encode("cp1252")
    with pytest.raises(DataError, match=r"ids\.csv, line 3: a byte here is not UTF-8"):
        unmarked_encoding(in_blocks(mixed, size), "ids.csv")
