"""What every package needs: errors, files, text, tables, progress and the C compiler."""
