site_name: pac-array
theme: readthedocs
strict: true
exclude_docs: __pycache__/
nav:
  - index.md
  - guide.md
  - Coming from other libraries: migrating.md
  - accuracy.md
  - examples.md
  - frameworks.md
  - gpu.md
  - dask.md
  - method.md
  - performance.md
  - results.md
  - architecture.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
