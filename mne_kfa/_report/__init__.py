"""Tests, verdicts, reports and the methods paragraph of a recording and of a study."""
