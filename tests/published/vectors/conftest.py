import openpyxl
import pytest

from table_reading import Reading, study


@pytest.fixture
def read(tmp_path):
    def read(content, problem="ieee30_19", suffix=".csv", encoding="utf-8", **options):
        path = tmp_path / f"table{suffix}"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content.encode(encoding))
        return Reading(path, study(problem) if isinstance(problem, str) else problem, **options)

    return read
