site_name: mjp_jax
site_description: Exact Bayesian inference for Markov jump processes, in JAX
theme:
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Tutorial: index.md
  - In Python:
      - models.md
      - jumps.md
      - fitting.md
      - methods.md
      - batch-runs.md
  - Applications:
      - command.md
      - studies.md
      - learning.md
      - sbml.md
      - files.md
  - Reference:
      - api.md
      - mathematics.md
      - performance.md
      - contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            separate_signature: true
            filters: ["!^_", "!^marks$", "!^hazard$"]
            docstring_section_style: list
            # One line may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
