"""The search for the drift trick of Bayer, Friz and Loeffen: gamma, and flows in closed form."""
