"""What really happened at a site: its metered powers, their bill, and who followed the plan."""
