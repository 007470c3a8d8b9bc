"""What nodes keep on disk: captures, journals and miniSEED."""
