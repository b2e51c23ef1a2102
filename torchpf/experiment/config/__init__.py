"""From presets, YAML files and dicts to checked configurations."""
