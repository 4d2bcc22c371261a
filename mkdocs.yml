site_name: keras-ttrnn
theme: readthedocs
nav:
  - index.md
  - layers.md
  - tables.md
  - data.md
  - search.md
  - predict.md
  - streams.md
  - compress.md
  - keras2.md
  - onnx.md
  - export.md
  - chips.md
  - speaker.md
  - backends.md
  - On a GPU: gpu.md
  - results.md
  - paper.md
  - api.md
  - architecture.md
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
