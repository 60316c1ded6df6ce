"""The CSV, the quality gate, JUnit and the HTML report."""
