"""Chromagrams and analyses that come as files."""
