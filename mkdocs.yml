site_name: jaxreflect
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
validation:
  links:
    anchors: warn
nav:
  - index.md
  - loops.md
  - domains.md
  - meshes.md
  - polytopes.md
  - shapes.md
  - sampling.md
  - methods.md
  - diffusions.md
  - pdes.md
  - walls.md
  - gradients.md
  - interop.md
  - long-runs.md
  - paper.md
  - performance.md
  - architecture.md
  - api.md
