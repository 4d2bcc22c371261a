site_name: keras-ttrnn
theme: readthedocs
nav:
  - Guide:
      - index.md
      - search.md
      - audio.md
      - compress.md
      - export.md
  - Reference:
      - data.md
      - models.md
      - backends.md
      - api.md
      - architecture.md
  - Results:
      - results.md
exclude_docs: accuracy/fits
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
