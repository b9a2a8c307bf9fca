// The unit disk. The cell size is 1, so a size factor is the cell size itself.

Point(1) = {0, 0, 0, 1};
Point(2) = {1, 0, 0, 1};
Point(3) = {0, 1, 0, 1};
Point(4) = {-1, 0, 0, 1};
Point(5) = {0, -1, 0, 1};
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("disk", 1) = {1};
Physical Curve("wall", 2) = {1:4};
