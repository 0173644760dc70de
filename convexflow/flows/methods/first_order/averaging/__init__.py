"""The limiting flow on a compact set by w ← w − h∇ℓ(support_point(w)), which needs no face.

The support points hop over the face, and their mean over some steps is x. The error of w falls like
h, whatever the number of events or the dimension of a face. So a flow costs about 1 / tol calls.
"""
