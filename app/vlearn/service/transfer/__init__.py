"""A study's decisions, from a file and to one."""

from vlearn.service.transfer.exporting import dictionary_csv, export_csv
from vlearn.service.transfer.importing import Imported, import_file
from vlearn.service.transfer.staging import sweep

__all__ = ["Imported", "dictionary_csv", "export_csv", "import_file", "sweep"]
