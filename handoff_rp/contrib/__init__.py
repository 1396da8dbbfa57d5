"""Optional Django apps. The rest of ``handoff_rp`` never imports them."""
