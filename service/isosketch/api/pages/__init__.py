"""The HTML pages: a certificate's report, and the playground."""
