"""Helpers that take a file through the import and read it back. All people in these tests are fictional."""

import pyarrow as pa
import pyarrow.parquet as pq

from subjectd.datasets.copying import Omissions, write_copy
from subjectd.datasets.lookup import subject_rows
from subjectd.datasets.sources import open_table
from subjectd.datasets.survey import Naming, survey
from subjectd.datasets.table import ReadOptions
from subjectd.formats.dataset import Column, Dataset, View

INDEX_KEY = b"k" * 32


def parquet(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


class Imported:
    def __init__(self, source, data_dir, key="id", *, make_ids=False, **options):
        naming = Naming("W-", INDEX_KEY if make_ids else None)
        self.data_dir = data_dir
        self.table = open_table(source, ReadOptions(key, **options))
        self.survey = survey(self.table, naming)
        (data_dir / "copy").mkdir()
        files = write_copy(self.table, naming, Omissions(), data_dir, data_dir / "copy")
        columns = [Column(name, kind) for name, kind in self.table.types.items()]
        self.dataset = Dataset("d", self.table.key_column, files, columns, hashed_keys=make_ids)

    def rows(self, link, columns=None, **redactions):
        view = View("v", "d", columns or list(self.table.types), redactions)
        return subject_rows(self.data_dir, self.dataset, view, link, INDEX_KEY)

    def everything(self, columns=None):
        return {link: self.rows(link, columns) for link in self.survey.links}
