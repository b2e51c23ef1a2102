# The checks of CI without the tests, by the same pinned tools.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: scripts/lint
        language: script
        types_or: [python, jupyter, markdown, toml]
        pass_filenames: false
