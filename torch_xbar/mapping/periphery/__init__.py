"""Planning what surrounds the crossbars: input scaling, DACs, ADCs and the digital corrections."""
