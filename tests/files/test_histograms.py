"""The histogram of a total, as people tabulate it."""

import pytest

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(folder, text):
    (folder / "totals.csv").write_text(text.replace("/", "\n"))
    return read_array(str(folder / "totals.csv"), Expected("vector", is_histogram=True)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "700/250/0/50",
        "total,count/0,700/1,250/3,50",
        "count,total/700,0/250,1/0,2/50,3",
        ",shots/0,700/1,250/2,0/3,50",
        '"","x"/"1",700/"2",250/"3",0/"4",50',
    ],
)
def test_each_is_the_same_histogram(tmp_path, text):
    assert read(tmp_path, text) == [700, 250, 0, 50]


def test_decimal_commas_are_no_second_column(tmp_path):
    assert read(tmp_path, "0,5/0,25/0,125/0,125") == [0.5, 0.25, 0.125, 0.125]


def test_a_mark_that_could_group_thousands_is_refused(tmp_path):
    with pytest.raises(ValueError, match="separator of thousands"):
        read(tmp_path, "total;count/0;10,701/1;4,749/2;871")
