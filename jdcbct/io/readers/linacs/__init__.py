"""The exports of Varian's and Elekta's linacs. docs/linacs.md says what is known of them, and how well."""
