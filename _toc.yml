format: jb-book
root: book/index
parts:
  - caption: Steady states
    numbered: 1
    chapters:
      - file: book/welcome
      - file: book/recurrency
      - file: book/batch_means
      - file: book/fixed_splitting
      - file: book/optimisation
      - file: book/ornstein_uhlenbeck
  - caption: Hitting probabilities
    numbered: 1
    chapters:
      - file: book/ams
      - file: book/queues
      - file: book/exact
  - caption: Model time
    numbered: 1
    chapters:
      - file: book/time
  - caption: Static problems
    numbered: 1
    chapters:
      - file: book/static
  - caption: In practice
    numbered: 1
    chapters:
      - file: book/restart
      - file: book/importance
      - file: book/leaps
      - file: book/franzke
      - file: book/your_model
      - file: book/recipes
      - file: book/family
  - caption: Reference
    chapters:
      - file: book/choosing
      - file: book/notation
      - file: book/tables
      - file: book/performance
      - file: book/formats
      - file: book/api
      - file: book/bibliography
  - caption: Teaching and contributing
    chapters:
      - file: book/instructors
      - file: book/contributing
