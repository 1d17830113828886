"""Controllers in the forms that control systems and other programs take."""
