// The L-shaped domain: [-1, 1]^2 without the quadrant x > 0, y < 0.

size = 0.25;

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {-1, 1, 0, size};
Point(5) = {-1, -1, 0, size};
Point(6) = {0, -1, 0, size};
For i In {1:6}
  Line(i) = {i, 1 + i % 6};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1:6};
