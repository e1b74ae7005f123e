site_name: onlinekf
site_dir: build/site
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, toc]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            merge_init_into_class: true
            inherited_members: true
            show_if_no_docstring: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Guides: [forecasting.md, filling.md, monitor.md, serve.md, kalman.md, nowcasting.md, many-feeds.md, spark.md, migrating.md]
  - Models: [choosing.md, auto.md, varma.md, arima.md, factor.md, rls.md, river.md]
  - Reference: [time.md, command-line.md, tables.md, checkpoints.md, api.md]
  - Background: [benchmarks.md, architecture.md, sources.md]
