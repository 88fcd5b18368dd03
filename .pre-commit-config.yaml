# These use the versions that ci/test has installed. Turn them on with
# `.venv-test/bin/pre-commit install`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv-test/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv-test/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv-test/bin/mypy
        language: system
        files: ^xda/
        pass_filenames: false
      - id: layers
        name: import-linter
        entry: .venv-test/bin/lint-imports
        language: system
        files: ^(xda/|pyproject\.toml)
        pass_filenames: false
