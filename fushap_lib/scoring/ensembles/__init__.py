"""A model's trees and its link, as the libraries hand them over. `scoring.trees` scores them."""
