# The manual as a site: `zensical serve`, or `zensical build --strict`.
site_name: jaxde
site_description: Differential evolution in pure functional JAX
use_directory_urls: false  # so that site/index.html opens from disk

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [style.css]

nav:
  - index.md
  - ideas.md
  - Optimising: [pipelines.md, inside-jax.md, fitting.md, posteriors.md, minima.md, simulators.md, fronts.md, scipy.md, choosing.md, hybrids.md, problems.md]
  - Research: [studies.md, reports.md, extending.md, contest.md, algorithms.md, benchmarks.md, reproduction.md]
  - Machines: [hardware.md, performance.md]
  - Reference:
      - api.md
      - reference/optimising.md
      - reference/algorithms.md
      - reference/solvers.md
      - reference/operators.md
      - reference/studies.md
      - reference/rules.md
      - reference/fits.md
      - reference/journals.md
      - reference/folders.md
      - references.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            # What is shown is promised, and these are internal.
            filters:
              - "!^_"
              - "!^(traced|read_as|record|has_switches|has_rivals|checksum|own_work|spread_over)$"
              - "!^(extended|failing|with_attachments_of|next_size|steps_to|own_problems)$"
            extensions: [scripts/docs/equations.py, scripts/docs/fields.py]
            docstring_section_style: list
            # Arguments that share a description are written on one line, and types are in the signatures.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
