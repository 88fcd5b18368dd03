"""What an archive is kept on: a folder, or any file system of fsspec's."""
